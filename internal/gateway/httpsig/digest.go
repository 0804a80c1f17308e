package httpsig

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/dunglas/httpsfv"
)

// Digest returns RFC 9530's Content-Digest of body.
func Digest(body []byte) string {
	sum := sha256.Sum256(body)
	return "sha-256=:" + base64.StdEncoding.EncodeToString(sum[:]) + ":"
}

// MultihashDigest returns the Content-Digest that timeld sends.
func MultihashDigest(body []byte) string { return "mh=" + multihash(body) }

// multihash is "u" for base64url, then the code and the length of SHA-256, then the sum.
func multihash(body []byte) string {
	sum := sha256.Sum256(body)
	return "u" + base64.RawURLEncoding.EncodeToString(append([]byte{0x12, 0x20}, sum[:]...))
}

// checkDigest requires that every digest of a known algorithm matches, and that there is one.
func checkDigest(header []string, body []byte) error {
	digests, err := httpsfv.UnmarshalDictionary(header)
	if err != nil {
		return fmt.Errorf("header Content-Digest is malformed: %w", err)
	}
	checked := false
	for _, algorithm := range digests.Names() {
		member, _ := digests.Get(algorithm)
		item, _ := member.(httpsfv.Item)
		given, _ := item.Value.([]byte)
		var match bool
		switch algorithm {
		case "sha-256":
			sum := sha256.Sum256(body)
			match = bytes.Equal(given, sum[:])
		case "sha-512":
			sum := sha512.Sum512(body)
			match = bytes.Equal(given, sum[:])
		case "mh":
			token, _ := item.Value.(httpsfv.Token)
			match = string(token) == multihash(body)
		default:
			continue
		}
		if checked = true; !match {
			return errors.New("the body does not match its Content-Digest")
		}
	}
	if !checked {
		return errors.New("header Content-Digest has none of sha-256, sha-512 and mh")
	}
	return nil
}
