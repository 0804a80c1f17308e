package httpsig

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/fips140"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"imp/internal/hint"
)

// An Algorithm is a name from RFC 9421's registry.
type Algorithm string

// The algorithms.
const (
	Ed25519   Algorithm = "ed25519"
	ECDSAP256 Algorithm = "ecdsa-p256-sha256"
	RSAv15    Algorithm = "rsa-v1_5-sha256"
	RSAPSS    Algorithm = "rsa-pss-sha512"
)

// RFC 9421 fixes the salt at 64 bytes.
var pssOptions = &rsa.PSSOptions{SaltLength: sha512.Size, Hash: crypto.SHA512}

// A PublicKey verifies messages.
type PublicKey struct {
	key        crypto.PublicKey
	der        []byte
	algorithms []Algorithm // the default first
}

func newPublicKey(key crypto.PublicKey) (*PublicKey, error) {
	p := &PublicKey{key: key}
	switch key := key.(type) {
	case ed25519.PublicKey:
		p.algorithms = []Algorithm{Ed25519}
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); fips140.Enforced() && (bits < 2048 || bits%2 == 1 || key.E <= 1<<16) {
			// Package rsa would refuse it later, and a sound signature would pass for a wrong one.
			return nil, fmt.Errorf("FIPS 140-only mode forbids an RSA key of %d bits with the exponent %d", bits, key.E)
		}
		p.algorithms = []Algorithm{RSAv15, RSAPSS}
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			p.algorithms = []Algorithm{ECDSAP256}
		}
	}
	if p.algorithms == nil {
		return nil, errors.New("the key is not Ed25519, RSA or ECDSA P-256")
	}
	var err error
	p.der, err = x509.MarshalPKIXPublicKey(key)
	return p, err
}

// firstKey passes over the "EC PARAMETERS" that openssl puts before a key.
func firstKey(text []byte) (*pem.Block, error) {
	var lines []byte // pem takes neither an indent, as pasted from YAML, nor CR alone
	for line := range bytes.FieldsFuncSeq(bytes.TrimPrefix(text, []byte("\ufeff")), func(r rune) bool { return r == '\r' || r == '\n' }) {
		lines = append(append(lines, bytes.TrimSpace(line)...), '\n')
	}
	text = lines
	for {
		var block *pem.Block
		if block, text = pem.Decode(text); block == nil {
			return nil, errors.New("no key in PEM form")
		}
		if strings.HasSuffix(block.Type, " KEY") {
			return block, nil
		}
	}
}

// ParsePublicKey reads PEM, in the form of PKIX or PKCS #1.
func ParsePublicKey(text []byte) (*PublicKey, error) {
	block, err := firstKey(text)
	if err != nil {
		return nil, err
	}
	var key crypto.PublicKey
	switch block.Type {
	case "PUBLIC KEY":
		key, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		key, err = x509.ParsePKCS1PublicKey(block.Bytes)
	default:
		return nil, hint.Add(fmt.Errorf("holds a %.40q, not a public key", block.Type),
			"openssl pkey -pubout prints the public half")
	}
	if err != nil {
		return nil, errors.New("the public key is damaged, or of an unknown kind")
	}
	return newPublicKey(key)
}

// PEM returns the key in PKIX form.
func (p *PublicKey) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: p.der})
}

// ID is the keyid of our signatures: 96 bits of the SHA-256 of the PKIX form, in base64url.
func (p *PublicKey) ID() string {
	sum := sha256.Sum256(p.der)
	return base64.RawURLEncoding.EncodeToString(sum[:12])
}

// Equal reports whether other is this key.
func (p *PublicKey) Equal(other crypto.PublicKey) bool {
	der, err := x509.MarshalPKIXPublicKey(other)
	return err == nil && bytes.Equal(der, p.der)
}

func (p *PublicKey) verify(algorithm Algorithm, base, signature []byte) bool {
	switch key := p.key.(type) {
	case ed25519.PublicKey:
		return ed25519.Verify(key, base, signature)
	case *ecdsa.PublicKey:
		sum := sha256.Sum256(base)
		return len(signature) == 64 && ecdsa.Verify(key, sum[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:]))
	case *rsa.PublicKey:
		if algorithm == RSAPSS {
			sum := sha512.Sum512(base)
			return rsa.VerifyPSS(key, crypto.SHA512, sum[:], signature, pssOptions) == nil
		}
		sum := sha256.Sum256(base)
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, sum[:], signature) == nil
	}
	return false
}

// A PrivateKey signs messages with one algorithm. It is safe for concurrent use.
type PrivateKey struct {
	Public    *PublicKey
	key       crypto.Signer
	algorithm Algorithm
	id        string
}

// GenerateKey returns a new private key for the algorithm, as PKCS #8 in PEM.
func GenerateKey(algorithm Algorithm) ([]byte, error) {
	var key crypto.Signer
	var err error
	switch algorithm {
	case Ed25519:
		_, key, err = ed25519.GenerateKey(rand.Reader)
	case ECDSAP256:
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case RSAv15, RSAPSS:
		key, err = rsa.GenerateKey(rand.Reader, 3072)
	default:
		err = fmt.Errorf("unknown algorithm %q", algorithm)
	}
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// ParsePrivateKey reads PEM, in the form of PKCS #8, PKCS #1 or SEC 1. An empty
// algorithm means the key's own, which for RSA is RSAv15.
func ParsePrivateKey(text []byte, algorithm Algorithm) (*PrivateKey, error) {
	block, err := firstKey(text)
	if err != nil {
		return nil, err
	}
	var parsed crypto.PrivateKey
	switch block.Type {
	case "PRIVATE KEY":
		parsed, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	case "RSA PRIVATE KEY":
		parsed, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	case "EC PRIVATE KEY":
		parsed, err = x509.ParseECPrivateKey(block.Bytes)
	default:
		return nil, fmt.Errorf("holds a %.40q, not a plain private key", block.Type)
	}
	key, ok := parsed.(crypto.Signer)
	if err != nil || !ok {
		return nil, errors.New("the private key is damaged, encrypted or of an unknown kind")
	}
	if key, ok := key.(*rsa.PrivateKey); ok && key.N.BitLen() < 2048 {
		return nil, fmt.Errorf("an RSA key of %d bits is too weak to sign with; 2048 is the least", key.N.BitLen())
	}
	public, err := newPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	if algorithm == "" {
		algorithm = public.algorithms[0]
	} else if !slices.Contains(public.algorithms, algorithm) {
		return nil, fmt.Errorf("the key signs with %q, not with %q", public.algorithms, algorithm)
	}
	return &PrivateKey{public, key, algorithm, public.ID()}, nil
}

// Algorithm returns the algorithm that k signs with.
func (k *PrivateKey) Algorithm() Algorithm { return k.algorithm }

func (k *PrivateKey) sign(base []byte) ([]byte, error) {
	switch k.algorithm {
	case Ed25519:
		return k.key.Sign(nil, base, crypto.Hash(0))
	case RSAPSS:
		sum := sha512.Sum512(base)
		return k.key.Sign(rand.Reader, sum[:], pssOptions)
	}
	sum := sha256.Sum256(base)
	key, isECDSA := k.key.(*ecdsa.PrivateKey)
	if !isECDSA {
		return k.key.Sign(rand.Reader, sum[:], crypto.SHA256)
	}
	r, s, err := ecdsa.Sign(rand.Reader, key, sum[:])
	if err != nil {
		return nil, err
	}
	return append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...), nil
}
