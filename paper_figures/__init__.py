"""The paper's tables and figures, drawn from the studies' saved output. Each module defines `draw(output)`."""
