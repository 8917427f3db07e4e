"""Why there is no time."""


class Failure(Exception):
    """`status` is skipped, wrong, error, crashed, timeout or memory.

    `reason` is DECLINED if the candidate does not take the workload, and UNVERIFIED if no answer is known for it.
    """

    def __init__(self, status: str, detail: str, reason: str = "") -> None:
        super().__init__(status, detail, reason)
        self.status, self.detail, self.reason = status, detail, reason

    def __str__(self) -> str:
        return self.detail
