//! Fields, rules and their text form, the classifier, the pipeline and the flow cache.
