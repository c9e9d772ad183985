//! What the first release wrote, offered and sent still works with this one.
