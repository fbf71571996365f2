"""Markdown tables for the docs."""

from typing import Any


def markdown(rows: list[dict[str, Any]]) -> str:
    def line(cells: Any) -> str:
        return (
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    return "\n".join(
        [line(rows[0]), line("---" for _ in rows[0]), *(line(row.values()) for row in rows)]
    )
