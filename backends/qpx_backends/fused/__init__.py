"""The fused path: a program, recorded for one member and printed as one kernel.

It holds no algorithm of its own. In reading order:

    graph, tracer   record a stage as a graph of a few kinds of node
    schedule        decide which nodes get memory, and which are the same for all members
    printer         turn the graph into C loops
    outline, arena  share the loops that recur, and lay out one block of memory
    source          one stage as C statements; algebra.h holds what they call
    cpu/            lanes, threads, the compiler and its cache, the launch from NumPy and XLA
    cuda/           one problem a thread, and its launch
"""
