module imp

go 1.26.0

require (
	github.com/BurntSushi/toml v1.6.0
	github.com/coreos/go-systemd/v22 v22.7.0
	github.com/dunglas/httpsfv v1.1.2
	golang.org/x/sys v0.50.0
)

require (
	github.com/klauspost/compress v1.21.0
	github.com/mattn/go-sqlite3 v1.14.55
	github.com/segmentio/encoding v0.5.4
	github.com/ulikunitz/xz v0.5.18
)

require github.com/segmentio/asm v1.1.3 // indirect
