package approver

import (
	"bytes"
	"crypto/ecdh"
	"crypto/fips140"
	"crypto/rand"
	"encoding/base64"
	"strings"

	"imp/internal/glome"
	"imp/internal/hint"
)

// A PrivateKey is the approver's.
type PrivateKey struct{ key *ecdh.PrivateKey }

// GenerateKey makes a new key.
func GenerateKey() (PrivateKey, error) {
	if fips140.Enforced() {
		return PrivateKey{}, glome.ErrFIPS
	}
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	return PrivateKey{key}, err
}

// ParsePrivateKey reads a key file as Google's glome tool writes it: 32 raw
// bytes. White space may follow, as an editor or a store of secrets adds it.
func ParsePrivateKey(file []byte) (PrivateKey, error) {
	switch {
	case fips140.Enforced():
		return PrivateKey{}, glome.ErrFIPS
	case strings.HasPrefix(string(file), glome.KeyType+" "):
		return PrivateKey{}, hint.New("this is a public key", "give the file that imp-client keygen glome wrote")
	case len(file) < glome.KeySize || len(bytes.Trim(file[glome.KeySize:], " \t\r\n")) > 0:
		return PrivateKey{}, hint.New("not a GLOME private key, which is exactly 32 raw bytes",
			"if it is kept as hex or base64, decode it")
	}
	key, err := ecdh.X25519().NewPrivateKey(file[:glome.KeySize])
	return PrivateKey{key}, err
}

// Bytes returns the content of a key file.
func (k PrivateKey) Bytes() []byte { return k.key.Bytes() }

// Public returns the key that nodes are configured with.
func (k PrivateKey) Public() glome.PublicKey { return glome.PublicKey(k.key.PublicKey().Bytes()) }

// PublicText returns the public key as glome.ParsePublicKey reads it.
func (k PrivateKey) PublicText() string {
	return glome.KeyType + " " + base64.URLEncoding.EncodeToString(k.key.PublicKey().Bytes())
}
