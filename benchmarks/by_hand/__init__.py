"""Methods that a practitioner would derive for one problem, each as a family of calls.

A call includes all arithmetic on the data, such as a Gram matrix. Arranging the data, and whatever
rests on their pattern alone, comes before it.
"""
