"""The numerical parts that the methods, the derivative and the error bound share.

In reading order:

    equilibration    Ruiz scaling, which the solves below expect
    krylov           the KKT system, solved by refinement of a regularised factor
    polish           from a guess of the active rows to an exact solution or certificate
    repeated_polish  several rounds of that, with a ratio test between them
    sides            the slacks and multipliers of a primal-dual iterate
    starting_point   a first iterate
    newton           the primal-dual Newton step
"""
