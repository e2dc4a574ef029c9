//! A report for people: its sentences, and its web page.

mod html;
pub mod sentences;
