"""The fused path: a program, recorded for one member and printed as one kernel.

It holds no algorithm of its own. In reading order:

    signature       a call's shapes and values, and the recipe of the kernel that serves it
    sizes           lengths as symbols
    graph, tracer   record a stage as a graph of a few kinds of node
    schedule        decide which nodes get memory, and which are the same for all members
    printer         turn the graph into C loops, with one member in each lane of a vector
    fusion          merge the loops over vectors of one length
    outline, arena  share the loops that recur, and lay out one block of memory
    source          one stage as C statements; algebra.h and dense.h hold what they call
    cpu/            vectors within a member, threads, the compiler, the caches and the launch
    cuda/           one problem a thread, and its launch
"""
