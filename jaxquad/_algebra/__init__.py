"""Small pieces of algebra. They see arrays and forms, and know nothing of sets or statuses."""
