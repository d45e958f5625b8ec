"""Private: the posterior by enumeration (Ruggieri and Lawrence 2012).

The terms are split in two. A **head** is an admissible set of the first ones, and its **subtree**
adds each subset of the last ones, the **tail**. Subtrees all have one shape, and are grown level
by level. On a CPU, NumPy lists and eliminates the heads (`plan`). An accelerator does that too, and
returns only sums (`device_plan`).
"""
