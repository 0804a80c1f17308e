// Package glome implements GLOME Login v2, by which the holder of a site's key
// approves one action on one host with a short code:
//
//	challenge = "v2/" base64url(prefix node-key [tag-prefix]) "/" message "/"
//	message   = escape([type ":"] host) "/" escape(action)
//	code      = base64url(the approver's tag over message)
//
// The node's role is node.go. The approver's is approver.go, of which the
// setuid program calls nothing.
package glome

import (
	"crypto/ecdh"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
)

const (
	keyType    = "glome-v1"
	keySize    = 32
	indexFlag  = 0x80 // in the prefix byte: the other bits are a key index
	pasteStart = "\x1b[200~"
	pasteEnd   = "\x1b[201~"
)

// A PublicKey is an X25519 key, encoded as in RFC 7748.
type PublicKey [keySize]byte

// A Message is what gets approved. An empty HostIDType means "hostname".
type Message struct{ HostIDType, HostID, Action string }

// ParsePublicKey reads "glome-v1 BASE64", which a comment may follow.
func ParsePublicKey(text string) (PublicKey, error) {
	fields := strings.Fields(text)
	if len(fields) < 2 || fields[0] != keyType {
		return PublicKey{}, errors.New(`public key is not "glome-v1 BASE64"; hint: imp-client keygen glome prints one`)
	}
	raw, err := base64.URLEncoding.Strict().DecodeString(fields[1])
	if err != nil || len(raw) != keySize {
		return PublicKey{}, errors.New("public key is not 32 bytes in padded URL-safe base64")
	}
	if err := PublicKey(raw).check(); err != nil {
		return PublicKey{}, err
	}
	return PublicKey(raw), nil
}

// String is the inverse of ParsePublicKey.
func (k PublicKey) String() string { return keyType + " " + base64.URLEncoding.EncodeToString(k[:]) }

func (k PublicKey) highByte() byte { return k[keySize-1] }

// check refuses keys that no private key has.
func (k PublicKey) check() error {
	if k.highByte()&indexFlag != 0 {
		return errors.New("public key has its top bit set, which no X25519 key has")
	}
	const (
		zeros = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
		ones  = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff"
		small = zeros + zeros + "\x00"
		nearP = ones + ones + "\x7f" // p = 2^255 - 19
	)
	switch string(k[:]) {
	case "\x00" + small, "\x01" + small, "\xec" + nearP, "\xed" + nearP, "\xee" + nearP,
		"\xe0\xeb\x7a\x7c\x3b\x41\xb8\xae\x16\x56\xe3\xfa\xf1\x9f\xc4\x6a\xda\x09\x8d\xeb\x9c\x32\xb1\xfd\x86\x62\x05\x16\x5f\x49\xb8\x00",
		"\x5f\x9c\x95\xbc\xa3\x50\x8c\x24\xb1\xd0\xb1\x55\x9c\x83\xef\x5b\x04\x44\x5c\xc4\x58\x1c\x8e\x86\xd8\x22\x4e\xdd\xd0\x9f\x11\x57":
		return errors.New("public key is a low-order point, for which anyone can make the code")
	}
	return nil
}

// exchange returns the tags over an encoded message in each direction.
func exchange(own *ecdh.PrivateKey, peer PublicKey, message string) (toPeer, fromPeer []byte, err error) {
	if err := peer.check(); err != nil {
		return nil, nil, err
	}
	remote, err := ecdh.X25519().NewPublicKey(peer[:])
	if err != nil {
		return nil, nil, err
	}
	secret, err := own.ECDH(remote)
	if err != nil {
		return nil, nil, err
	}
	tag := func(receiver, sender []byte) []byte {
		mac := hmac.New(sha256.New, slices.Concat(secret, receiver, sender))
		mac.Write([]byte("\x00" + message)) // the counter: each side sends one message
		return mac.Sum(nil)
	}
	self := own.PublicKey().Bytes()
	return tag(peer[:], self), tag(self, peer[:]), nil
}

func withoutPasteMarkers(s string) string {
	return strings.ReplaceAll(strings.ReplaceAll(s, pasteStart, " "), pasteEnd, " ")
}
