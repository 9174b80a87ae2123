from anticq_gym._support._users_code import find_object, import_users_module  # noqa: F401 MOVED
