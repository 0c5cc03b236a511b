from qpx_backends.eager import EagerBackend


class CupyBackend(EagerBackend):
    def __init__(self) -> None:
        import array_api_compat.cupy as xp

        super().__init__("cupy", xp)
