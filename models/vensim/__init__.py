"""A Vensim model as a graph of scalar operations, which is run at once or made into a record.

Start at `project`, which holds a model's files, as `data_pipeline.vensim` parses them.

- To a graph: `translation` takes each equation, `site` each expression and `functions` each call.
- To numbers, without JAX: `program` orders the graph, `run` steps it and `results` tabulates it.
- To a record that can be fitted: `fitting`.
"""
