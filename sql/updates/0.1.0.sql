-- From 0.1.0.

\ir ../functions.sql
