package folder

import (
	"errors"
	"os"
)

// The page cache takes a large file at once, and a slow disk then needs minutes for
// one sync. Written back in steps, it shows its progress, so the sender keeps waiting.
const (
	stepsFrom  = 16 << 20 // bytes in a batch
	stepBytes  = 4 << 20
	stepsAhead = 8 // keep a fast disk busy
	leastStep  = 64 << 10
)

// Steps counts the pieces of files that have reached the disk. It wraps.
func (f *Folder) Steps() uint32 { return f.steps.Load() }

// Step counts other long work on the disk, for which a sender should also wait.
func (f *Folder) Step() { f.steps.Add(1) }

// writeBackInSteps leaves little for the sync that must follow.
func (f *Folder) writeBackInSteps(items []*Item) {
	var large []*Item
	var total int64
	for _, it := range items {
		if it.Err == nil && it.Temp != "" && it.Info != nil && it.Info.Size() >= leastStep {
			large, total = append(large, it), total+it.Info.Size()
		}
	}
	if total < stepsFrom {
		return
	}
	for _, it := range large {
		if err := f.stepThrough(it); errors.Is(err, errors.ErrUnsupported) {
			return
		} else if err != nil {
			it.Err = err
		}
	}
}

func (f *Folder) stepThrough(it *Item) error {
	file, err := f.Work.OpenFile(it.Temp, os.O_RDONLY, 0)
	if err != nil {
		return nil // the sync deals with that
	}
	defer file.Close()
	for at := int64(0); at < it.Info.Size() && err == nil; at += stepBytes {
		if err = writeBack(file, at, min(at+stepBytes, stepsAhead*stepBytes), false); err == nil {
			err = writeBack(file, at, stepBytes, true)
		}
		f.steps.Add(1)
	}
	return err
}
