// Package store keeps audit records in SQLite.
package store

import _ "github.com/mattn/go-sqlite3" // the driver
