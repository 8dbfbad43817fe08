# How score files are read. null leaves the matter to the file; where a file is ambiguous, the
# message names the option to set. With two files, the options apply to both, except that a file of
# labels takes no score_column, and only it takes the two options of membership.

# The column or array with the scores: its name, or its position counted from 1.
score_column: null
# The column or array that says who is a member (with scores=FILE): its name or position.
member_column: null
# The value that marks a member, if it is not 1, true or in (with scores=FILE).
member_value: null
# The line number of the column names; true for the first line, false for none.
header: null
# What separates the columns: comma, semicolon, tab, pipe or space.
delimiter: null
# The decimal mark: point or comma. The other one may then separate thousands.
decimal: null
# Audit a side of only two values against one of many, although it looks like a file of labels.
allow_two_valued: false
