package envelope

import (
	"encoding/base64"
	"testing"
)

// FuzzStrictBase64 holds the fast check to the standard library's decoder.
func FuzzStrictBase64(f *testing.F) {
	for _, seed := range []string{"", "aA==", "AAAAAAAAaGVsbG8=", "AAAAAA==AAAAAAAA", "AAAAAAAA\r\n\r\nAAAA"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, src []byte) {
		decoded, err := base64.StdEncoding.DecodeString(string(src))
		want := err == nil && base64.StdEncoding.EncodeToString(decoded) == string(src)
		if _, ok := DecodeStrict(src); ok != want || isStrict(src) != want || want && decodedLen(src) != len(decoded) {
			t.Fatalf("%q: want %v", src, want)
		}
	})
}
