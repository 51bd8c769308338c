"""Questions about an end point: is it at rest, is it stable, and why?"""
