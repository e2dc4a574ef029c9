//! What ships: the API's description, the Compose file, completions and the fuzz targets.

mod completions;
mod compose;
mod fuzzing;
mod interface;
mod modules;
mod openapi;
