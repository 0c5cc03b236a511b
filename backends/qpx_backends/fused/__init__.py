"""The fused path: a program, recorded for one member and rendered as one kernel.

It holds no algorithm of its own. In reading order:

    signature   a call's shapes and values, and the recipe of the kernel that serves it
    sizes       lengths as symbols
    record/     a stage as a graph of typed operations
    loops       statements: loops over buffers, with explicit indices
    lower/      from the graph to statements, with SIMD across members or within one, or a warp
    passes/     loop fusion, liveness and layout, barriers, outlining
    pipeline    those steps in their order
    render/     the statements as C or CUDA, which call the headers (*.h)
    cpu/        threads, the compiler, the caches and the launch
    cuda/       the choice of a form, the self-check, the driver and the launch
"""
