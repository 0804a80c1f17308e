// Package kvenc implements Flux RFC 38, a sequence of typed key-value pairs:
//
//	key NUL type value NUL
//
// Every object has exactly one encoding: Decode accepts only what Encode writes.
package kvenc

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"
)

const (
	// MaxSize limits an encoded object. It has room for the largest J.
	MaxSize = 24 << 20
	// MaxPairs limits the pairs in an object, and so the memory that Decode uses.
	MaxPairs = 1 << 14
	// MaxKey limits a key's length in bytes.
	MaxKey = 1024
)

// ErrMissing is wrapped by a getter's error when the key is absent.
var ErrMissing = errors.New("missing")

var errTooLarge = errors.New("object is larger than the limit of 24 MiB")

// A Pair is a key and its value as encoded.
type Pair struct {
	Key   string
	Type  Type
	Value []byte
}

// An Object is an ordered set of pairs. The zero value is empty and ready for use.
// The first Put that fails is remembered, and reported by Encode and Parts.
type Object struct {
	pairs []Pair
	index map[string]int
	size  int
	err   error
}

// Decode parses data. The object's values point into data, which must outlive them.
func Decode(data []byte) (*Object, error) {
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	o := new(Object)
	for len(data) > 0 && o.err == nil {
		key, rest, _ := bytes.Cut(data, nul)
		value, rest, closed := bytes.Cut(rest, nul)
		if !closed || len(value) == 0 {
			return nil, fmt.Errorf("pair %d is cut short", len(o.pairs)+1)
		}
		o.put(string(key[:min(len(key), MaxKey+1)]), Type(value[0]), value[1:])
		data = rest
	}
	if o.err != nil {
		return nil, o.err
	}
	return o, nil
}

var nul = []byte{0}

// put is the one way in for a pair, whether encoding or decoding.
func (o *Object) put(key string, typ Type, value []byte) {
	if o.err != nil {
		return
	}
	o.size += len(key) + len(value) + 3
	switch {
	case key == "":
		o.err = errors.New("empty key")
	case len(key) > MaxKey:
		o.err = fmt.Errorf("key is longer than the limit of %d bytes", MaxKey)
	case !isText([]byte(key)):
		o.err = fmt.Errorf("key %.40q is not UTF-8 without NUL", key)
	case o.Has(key):
		o.err = fmt.Errorf("duplicate key %.40q", key)
	case typ.String() == "":
		o.err = fmt.Errorf("key %.40q has unknown type %q", key, byte(typ))
	case !typ.canonical(value):
		o.err = fmt.Errorf("key %.40q has a malformed %s", key, typ)
	case o.size > MaxSize:
		o.err = errTooLarge
	case len(o.pairs) == MaxPairs:
		o.err = fmt.Errorf("object has more than the limit of %d pairs", MaxPairs)
	default:
		if o.index == nil {
			o.index = make(map[string]int)
		}
		o.index[key] = len(o.pairs)
		o.pairs = append(o.pairs, Pair{key, typ, value})
	}
}

func isText(b []byte) bool { return bytes.IndexByte(b, 0) < 0 && utf8.Valid(b) }

// Has reports whether key is present, with any type.
func (o *Object) Has(key string) bool {
	_, ok := o.index[key]
	return ok
}

// Pairs returns the pairs in order. The caller must not change them.
func (o *Object) Pairs() []Pair { return o.pairs }

// Parts returns the encoding in pieces, for writev. Large values are not copied.
func (o *Object) Parts() ([][]byte, error) {
	const copyBelow = 4096
	if o.err != nil {
		return nil, o.err
	}
	var parts [][]byte
	var part []byte
	for _, p := range o.pairs {
		part = append(append(part, p.Key...), 0, byte(p.Type))
		if len(p.Value) < copyBelow {
			part = append(part, p.Value...)
		} else {
			parts, part = append(parts, part, p.Value), nil
		}
		part = append(part, 0)
	}
	return append(parts, part), nil
}

// Encode returns the encoding in one piece.
func (o *Object) Encode() ([]byte, error) {
	parts, err := o.Parts()
	return bytes.Join(parts, nil), err
}
