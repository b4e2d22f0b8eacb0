"""The optimality system as blocks: its scaling, elimination and null spaces."""
