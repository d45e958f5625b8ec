"""Private: the posterior by enumeration (Ruggieri and Lawrence 2012).

The terms are split in two. A **head** is an admissible set of the first ones, and its **subtree**
adds each subset of the last ones, the **tail**. Heads are listed and eliminated on the host, which
is what prunes the tree. Subtrees all have one shape, and go to a device level by level.
"""
