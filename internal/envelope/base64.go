package envelope

import (
	"bytes"
	"encoding/base64"
)

// DecodeStrict accepts only the one padded encoding of each value. Go's
// decoder skips CR and LF even when strict, which the length gives away.
func DecodeStrict(src []byte) ([]byte, bool) {
	dst, err := base64.StdEncoding.Strict().AppendDecode(nil, src)
	return dst, err == nil && base64.StdEncoding.EncodedLen(len(dst)) == len(src)
}

// isStrict reports whether DecodeStrict would accept src, without the memory
// for the result.
func isStrict(src []byte) bool {
	if len(src)%4 != 0 {
		return false
	}
	var foreign [256]byte
	for c := range foreign {
		foreign[c] = 1
	}
	for _, c := range []byte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/") {
		foreign[c] = 0
	}
	var seen byte
	for ; len(src) > 8; src = src[8:] {
		seen |= foreign[src[0]] | foreign[src[1]] | foreign[src[2]] | foreign[src[3]] |
			foreign[src[4]] | foreign[src[5]] | foreign[src[6]] | foreign[src[7]]
	}
	_, ok := DecodeStrict(src) // the end, where padding may stand
	return ok && seen == 0
}

// decodedLen is the length of what src encodes, if it is valid.
func decodedLen(src []byte) int {
	return len(src)/4*3 - bytes.Count(src[max(0, len(src)-2):], []byte("="))
}
