def obstacle(problem, method):
    return "the kernel is not built"
