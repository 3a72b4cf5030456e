"""Running a function over the tiles of a cube, on any scheduler. Nothing here knows any astronomy."""
