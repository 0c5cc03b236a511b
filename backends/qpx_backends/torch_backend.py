from qpx_backends.eager import EagerBackend


class TorchBackend(EagerBackend):
    def __init__(self) -> None:
        import array_api_compat.torch as xp

        super().__init__("torch", xp)
