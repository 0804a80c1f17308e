package scan

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// A decompressor needs no closing: none of these starts a goroutine.
type decompressor func(io.Reader) (io.Reader, error)

// magicSize is how much of its start shows how a file is compressed.
const magicSize = 4

// decompressorOf returns nil for text that is not compressed.
func decompressorOf(head []byte) decompressor {
	switch starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }; {
	case starts("\x1f\x8b"):
		return func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }
	case starts("\x28\xb5\x2f\xfd"), starts("\x50\x2a\x4d\x18"): // pzstd starts with the second
		return func(r io.Reader) (io.Reader, error) { return zstd.NewReader(r, zstd.WithDecoderConcurrency(1)) }
	case starts("\xfd7zX"):
		return func(r io.Reader) (io.Reader, error) { return xz.NewReader(bufio.NewReader(r)) }
	case starts("BZh"):
		return func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }
	}
	return nil
}
