def read_trace(path, receivers):
    raise NotImplementedError
