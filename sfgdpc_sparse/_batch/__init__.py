"""Jobs of one or many fields: in this process, in a Dask graph or on workers."""
