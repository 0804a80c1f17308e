package trail

import (
	"encoding/binary"
	"slices"
)

const (
	keySize    = 16
	slotSize   = keySize + 8
	bucketSize = 64 * slotSize
)

// An index is a hash table in scratch space, from keys to numbers that start at
// zero. It doubles whenever a bucket overflows, so a look-up is always one read.
// The zero key marks a free slot, and is never stored.
type index struct {
	space  scratch
	bucket [bucketSize]byte // the one last found
}

func (x *index) buckets() uint64 { return uint64(x.space.size()) / uint64(bucketSize) }

func keyIn(slot []byte) key {
	return key{binary.LittleEndian.Uint64(slot), binary.LittleEndian.Uint64(slot[8:])}
}

// find returns k's slot, or else a free one, and its place in the space.
func (x *index) find(k key) (slot []byte, at int64, err error) {
	for {
		if n := x.buckets(); n > 0 {
			at = int64(k[0]%n) * int64(bucketSize)
			if err := x.space.read(x.bucket[:], at); err != nil {
				return nil, 0, err
			}
			for slot := range slices.Chunk(x.bucket[:], slotSize) {
				if keyIn(slot) == k || keyIn(slot) == (key{}) {
					return slot, at, nil
				}
				at += int64(slotSize)
			}
		}
		if err := x.grow(); err != nil {
			return nil, 0, err
		}
	}
}

func (x *index) get(k key) (int64, error) {
	return x.update(k, func(n int64) int64 { return n })
}

// update replaces k's number by change's result, which it returns.
func (x *index) update(k key, change func(int64) int64) (int64, error) {
	slot, at, err := x.find(k)
	if err != nil {
		return 0, err
	}
	before := int64(binary.LittleEndian.Uint64(slot[keySize:]))
	after := change(before)
	if after == before {
		return after, nil
	}
	binary.LittleEndian.PutUint64(slot, k[0])
	binary.LittleEndian.PutUint64(slot[8:], k[1])
	binary.LittleEndian.PutUint64(slot[keySize:], uint64(after))
	return after, x.space.write(slot, at)
}

// grow splits each bucket i of n between i and i+n.
func (x *index) grow() error {
	n := x.buckets()
	if n == 0 {
		return x.space.append(make([]byte, bucketSize))
	}
	for i := range n {
		if err := x.space.read(x.bucket[:], int64(i)*int64(bucketSize)); err != nil {
			return err
		}
		var halves [2][bucketSize]byte
		var used [2]int
		for slot := range slices.Chunk(x.bucket[:], slotSize) {
			if keyIn(slot) != (key{}) {
				half := keyIn(slot)[0] / n % 2
				used[half] += copy(halves[half][used[half]:], slot)
			}
		}
		for half := range uint64(2) {
			if err := x.space.write(halves[half][:], int64(i+half*n)*int64(bucketSize)); err != nil {
				return err
			}
		}
	}
	return nil
}
