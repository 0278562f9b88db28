"""REDCap's files: the review form's dictionary, a wave's import file, and exports of records."""
