"""Why there is no time."""


class Failure(Exception):
    """`status` is skipped, wrong, error, crashed, timeout or memory."""

    def __init__(self, status: str, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return self.detail

    def for_asv(self, subject: str) -> Exception:
        """asv takes NotImplementedError in `setup` as a skip, and any other error as a failure."""
        kind = NotImplementedError if self.status == "skipped" else AssertionError
        return kind(f"{subject}: {self.status}: {self.detail}")
