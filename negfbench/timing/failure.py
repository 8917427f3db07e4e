"""Why there is no time."""


class Failure(Exception):
    """`status` is skipped, wrong, error, crashed, timeout or memory."""

    def __init__(self, status: str, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return self.detail
