"""The fused path: a program, recorded for one member and printed as one kernel.

It holds no algorithm of its own. In reading order:

    graph, tracer   record a stage as a graph of a few kinds of node
    schedule        decide which nodes get memory, and which are the same for all members
    printer         turn the graph into C loops
    outline, arena  share the loops that recur, and lay out one block of memory
    source          put the headers around them
    *.h, pool.c     what the loops call: lanes, factorisations, tiles, threads, XLA, CUDA
    compiler        compile a source, through the cache on disk
    kernels         decide whether to fuse, and build the kernel of each stage
    host, cuda      launch kernels on NumPy and CuPy arrays
"""
