// Package hashindex finds numbered records that lie on disk, with about 15 bytes of memory for each.
package hashindex

// An Index holds each record's number under a short hash of its key. Keys whose
// hashes collide take the next free ones, so only the record itself tells them apart.
type Index map[uint32]uint32

// Find offers is each record that may have a key of this hash, until it accepts
// one. slot is where that record's number is, or where a new one belongs.
func (x Index) Find(hash uint32, is func(number uint32) (bool, error)) (slot uint32, found bool, err error) {
	for slot = hash; ; slot++ {
		number, taken := x[slot]
		if !taken {
			return slot, false, nil
		}
		if found, err = is(number); found || err != nil {
			return slot, err == nil, err
		}
	}
}
