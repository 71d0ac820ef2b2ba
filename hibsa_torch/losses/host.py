"""A name that losses pickled by version 0.1 refer to."""


class HostView:
    pass
