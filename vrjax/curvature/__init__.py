"""What the second derivatives give: preconditioners, subproblems on a penalty's faces, and the verdict on a point."""
