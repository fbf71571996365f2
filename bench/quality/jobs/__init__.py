"""Problems as users write them, each turned into a `Task` of the quality benchmark."""
