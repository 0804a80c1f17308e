package trail

import "hash/maphash"

// A key stands for a launch's id, or for a J on one host. It is a hash with a
// secret seed, so that nobody can choose names that collide. At 128 bits, the
// odds that any two among a billion do so are under 10^-20. Zero means none.
type key [2]uint64

var seeds = [4]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed(), maphash.MakeSeed(), maphash.MakeSeed()}

func keyOf(name []byte) key { return key{maphash.Bytes(seeds[0], name), maphash.Bytes(seeds[1], name)} }

// keyOfJ takes the host because each node of a job launches the same J, so only
// a repeat on one of them counts.
func keyOfJ(host, credential []byte) key {
	if len(credential) == 0 {
		return key{}
	}
	k := keyOf(credential)
	return key{k[0] ^ maphash.Bytes(seeds[2], host), k[1] ^ maphash.Bytes(seeds[3], host)}
}

// A sketch is a set of keys in fixed space. It may claim a key that it was not
// given, the more often the fuller it is, but it never denies one.
type sketch [1 << 15]uint64

func (s *sketch) add(k key)          { s[k[0]%uint64(len(s))] |= 1 << (k[1] % 64) }
func (s *sketch) mayHold(k key) bool { return s[k[0]%uint64(len(s))]&(1<<(k[1]%64)) != 0 }
