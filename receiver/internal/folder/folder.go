// Package folder owns a receiver's output folder: what may be written where,
// atomic publication, and the state in the hidden folder.
//
//	.flutecast/state.json   the format version, the receiver's ID, and where the folder was
//	.flutecast/ledger       the files that this receiver published
//	.flutecast/handovers    the new files that the user has yet to process
//	.flutecast/work/        unfinished objects
package folder

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/flutecast/internal/dirlock"
	"example.com/flutecast/internal/disk"
)

const (
	// Hidden is the name of the folder that holds the state.
	Hidden = ".flutecast"

	workDir    = Hidden + "/work"
	tempSuffix = ".tmp"
	keepWork   = 30 * 24 * time.Hour
)

// Folder is an open, locked output folder. It is safe for concurrent use.
type Folder struct {
	ID   string   // of this receiver
	Work *os.Root // for unfinished objects

	dir, abs  string
	boot      string
	log       *slog.Logger
	root      *os.Root
	hidden    fs.FileInfo
	usual     fs.FileMode // of a new folder
	direct    direct
	unlock    func()
	state     state
	ledger    *ledger
	handovers handovers
	publish   sync.Mutex
	near      near // guarded by publish
	temps     atomic.Uint64
	modes     sync.Mutex // held while a mode is set, or a closed folder is open for a look
	probing   sync.Mutex
	steps     atomic.Uint32
}

// Config is what [Open] needs to know.
type Config struct {
	Dir     string
	Machine []string // from [Machine]
	Boot    string   // from [Boot]
	Logger  *slog.Logger
}

// Open creates the folder if need be, and locks it.
func Open(cfg Config) (_ *Folder, err error) {
	dir := cfg.Dir
	f := &Folder{dir: dir, boot: cfg.Boot, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))}
	defer func() {
		if err != nil {
			f.Close()
			err = fmt.Errorf("output folder %s: %w", dir, err)
		}
	}()
	if f.abs, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return nil, err
	}
	if f.root, err = os.OpenRoot(dir); err != nil {
		return nil, err
	}
	// Unverified data is nobody else's business.
	if err := f.root.MkdirAll(workDir, 0o700); err != nil {
		return nil, err
	}
	if f.hidden, err = f.root.Stat(Hidden); err != nil {
		return nil, err
	}
	if f.unlock, err = dirlock.Acquire(filepath.Join(dir, Hidden)); err != nil {
		return nil, err
	}
	hadState, err := f.loadState(cfg.Machine)
	if err != nil {
		return nil, err
	}
	f.ID, f.handovers.root = f.state.ID, f.root
	if f.Work, err = f.root.OpenRoot(workDir); err != nil {
		return nil, err
	}
	f.usual, f.direct = f.usualMode(), openDirect(f.root, f.Work)
	f.near.direct = f.direct
	f.removeCopy()
	if damaged, err := f.handovers.load(); err != nil {
		return nil, err
	} else if damaged > 0 {
		f.log.Warn("the list of files that are yet to be processed is damaged, and some may be missed", "file", f.Path(handoversFile), "lines", damaged)
	}
	return f, f.openLedger(hadState)
}

// ErrGone means that the folder which was opened is no longer the one at its path.
var ErrGone = errors.New("was removed, moved or replaced")

// InPlace returns an error of the kind ErrGone if files would no longer land
// where the user looks for them, or no longer be remembered.
func (f *Folder) InPlace() error {
	work, err := f.Work.Stat(".")
	if err != nil {
		work = nil // it is enough that its path leads nowhere
	}
	for _, part := range []struct {
		name string
		open fs.FileInfo
	}{{".", nil}, {Hidden, f.hidden}, {workDir, work}, {ledgerFile, nil}} {
		info, err := os.Stat(filepath.Join(f.abs, part.name))
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || err == nil && part.open != nil && !os.SameFile(info, part.open) {
			return fmt.Errorf("%s %w", f.Path(part.name), ErrGone)
		}
	}
	return nil
}

// Probe returns why nothing can be stored just now.
func (f *Folder) Probe() error {
	const name = "probe" + tempSuffix
	f.probing.Lock()
	defer f.probing.Unlock()
	if err := f.InPlace(); err != nil {
		return err
	}
	return cmp.Or(f.Work.WriteFile(name, make([]byte, 64<<10), 0o666), f.Work.Remove(name))
}

func replaceFile(root *os.Root, name string, data []byte) error {
	if err := writeAside(root, name, data); err != nil {
		return err
	}
	return root.Rename(name+tempSuffix, name)
}

func writeAside(root *os.Root, name string, data []byte) error {
	f, err := root.Create(name + tempSuffix)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		_ = root.Remove(name + tempSuffix) // it would only take space
	}
	return err
}

// Leftover is work that nothing is adding to.
type Leftover struct {
	Bytes   int64 // on disk
	Changed time.Time
}

// Add counts one of the work's files.
func (l *Leftover) Add(info fs.FileInfo) {
	if l.Bytes += allocated(info); info.ModTime().After(l.Changed) {
		l.Changed = info.ModTime()
	}
}

// Leftovers returns the work that earlier runs left, by its name without a suffix.
// It removes temporary files, and work that nobody took up for a month.
func (f *Folder) Leftovers() (map[string]Leftover, error) {
	entries, err := fs.ReadDir(f.Work.FS(), ".")
	all := map[string]Leftover{}
	for _, entry := range entries {
		suffix := filepath.Ext(entry.Name())
		if info, infoErr := entry.Info(); infoErr == nil && suffix != tempSuffix && time.Since(info.ModTime()) < keepWork {
			name := strings.TrimSuffix(entry.Name(), suffix)
			if info.Mode()&0o600 != 0o600 { // a crash came between its mode and its name
				f.undress(entry.Name(), info)
			}
			l := all[name]
			l.Add(info)
			all[name] = l
		} else {
			err = errors.Join(err, f.Work.RemoveAll(entry.Name()))
		}
	}
	return all, err
}

// CreateTemp makes a file in Work that does not outlive a restart.
func (f *Folder) CreateTemp() (file *os.File, tempName string, err error) {
	tempName = f.tempName()
	file, err = f.Work.OpenFile(tempName, os.O_RDWR|os.O_CREATE|os.O_TRUNC|disk.Quick, 0o666)
	return file, tempName, err
}

// WriteTemp is CreateTemp for content that is at hand. The file may exist after an error too.
func (f *Folder) WriteTemp(data []byte) (tempName string, info fs.FileInfo, err error) {
	tempName = f.tempName()
	if info, ok := f.direct.writeTemp(tempName, data); ok {
		return tempName, info, nil
	}
	if err = f.Work.WriteFile(tempName, data, 0o666); err == nil {
		info, err = f.Work.Lstat(tempName)
	}
	return tempName, info, err
}

// tempName is short, as the kernel then needs no memory for it.
func (f *Folder) tempName() string { return strconv.FormatUint(f.temps.Add(1), 10) + tempSuffix }

// Path returns where a file lies, for the user.
func (f *Folder) Path(path string) string { return filepath.Join(f.dir, filepath.FromSlash(path)) }

// OpenFile opens a published file.
func (f *Folder) OpenFile(path string) (*os.File, error) { return f.root.Open(path) }

// Free returns the bytes that can still be written, or -1 if that is not known.
func (f *Folder) Free() int64 {
	if free, total := disk.Free(f.abs); total > 0 {
		return free
	}
	return -1
}

// Close unlocks the folder.
func (f *Folder) Close() (err error) {
	if f.ledger != nil {
		if paths := len(f.ledger.index); paths != f.state.Paths && f.ledger.sync() == nil && f.InPlace() == nil {
			f.state.Paths = paths
			f.trySaveState()
		}
		err = f.ledger.file.Close()
	}
	f.direct.close()
	for _, root := range []*os.Root{f.Work, f.root} {
		if root != nil {
			root.Close()
		}
	}
	if f.unlock != nil {
		f.unlock()
	}
	return err
}
