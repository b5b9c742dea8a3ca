"""Who is at risk when, as indices that make every sum over risk sets linear in the rows."""
