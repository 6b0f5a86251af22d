"""Reading CSV and JSON Lines files, whose dtypes have to be inferred.

Only the command reads these files, so the errors and notes mention its flags. While a file is read, each column is
named by its position, as in "0" and "1".
"""
