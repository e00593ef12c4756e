"""Code that proposes policies. Nothing here is trusted, so a fault can only cost nearness to the wish."""
