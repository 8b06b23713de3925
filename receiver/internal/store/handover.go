package store

import "example.com/flutecast/receiver/internal/folder"

// Handover is a new file that the user has yet to process. It outlives a crash.
type Handover = folder.Handover

// Handovers returns those that an earlier process left, and whose files are still there.
func (s *Store) Handovers() (left []*Handover) {
	for _, h := range s.folder.Handovers() {
		there, err := s.folder.Inspect(h.Path)
		if err == nil && (!there.Ours || there.Version != h.Version) {
			s.HandedOver(h)
		} else {
			left = append(left, h)
		}
	}
	return left
}

// HandedOver notes that a file has been processed. It may be called outside the loop.
func (s *Store) HandedOver(h *Handover) { s.warnIf(s.folder.HandedOver(h)) }
