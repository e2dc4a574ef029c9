//! What ships: the API's description, the Compose file, completions and the fuzz targets.

mod completions;
mod compose;
mod fuzzing;
mod modules;
mod openapi;
