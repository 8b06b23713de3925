package folder

// Recorded reports whether the ledger's last word on the path is this version, whatever lies there now.
func (s Standing) Recorded(v Version) bool { return v != Version{} && s.record.version == v }

// Holds reports whether the ledger has this version at a path, and the file there
// is unchanged. It does not look at the disk for a path that was never written.
func (f *Folder) Holds(name string, v Version) bool {
	if r, err := f.ledger.get(keyOf(name)); err != nil || r.version != v {
		return false
	}
	there, err := f.Inspect(name)
	return err == nil && there.Holds(v)
}
