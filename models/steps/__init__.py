"""The programs of steps within tasks. They cannot draw a whole recording, and so are not in the zoo."""
