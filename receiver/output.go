package receiver

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/scratch"
	"example.com/flutecast/internal/stream"
	"example.com/flutecast/receiver/internal/outlet"
	"example.com/flutecast/receiver/internal/store"
)

var (
	errTaken    = errors.New("this receiver writes one file or stream, and has taken another")
	errNoDigest = errors.New("it has no digest, so it cannot be verified before it is written")
)

// output is Config.Output or Config.Device, which takes one file or stream. The
// receiver's folder is then a temporary one. A file is received into that, and
// copied out once it is verified. The methods do nothing on nil.
type output struct {
	*outlet.Outlet
	path   string // of a device
	folder *scratch.Folder

	taken    string // a file's location, or a stream's ID
	copying  bool
	reporter *reporter
	done     bool
	err      error
}

// openOutput returns nil if cfg has a folder, and otherwise gives it one.
func openOutput(cfg *Config) (o *output, err error) {
	limit := cmp.Or(cfg.MaxFileSize, outlet.NoLimit)
	switch o = (&output{path: cfg.Device}); {
	case cfg.Output == nil && cfg.Device == "" && cfg.Dir == "":
		return nil, errors.New("receiver: Config.Dir is empty")
	case cfg.Output == nil && cfg.Device == "":
		return nil, nil
	case cfg.Dir != "" || cfg.Output != nil && cfg.Device != "":
		return nil, errors.New("receiver: set only one of Dir, Output and Device")
	case cfg.Process != nil || cfg.AllowDelete:
		return nil, errors.New("receiver: Process and AllowDelete need Dir")
	case cfg.Output != nil:
		o.Outlet = outlet.Pipe(cfg.Output, limit)
	case !cfg.Overwrite:
		return nil, fmt.Errorf("receiver: %s is written only with Overwrite, as all that it holds is lost", cfg.Device)
	default:
		if o.Outlet, err = outlet.Device(cfg.Device, limit); err != nil {
			return nil, err
		}
	}
	if o.folder, err = scratch.New(""); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	cfg.Dir, cfg.Once, cfg.MaxFileSize = o.folder.Path, true, limit
	return o, nil
}

func (o *output) close() error {
	if o == nil {
		return nil
	}
	return errors.Join(o.Close(), o.folder.Remove())
}

func (o *output) claim(what string) error {
	if o.done || o.taken != "" && o.taken != what {
		return errTaken
	}
	o.taken = what
	return nil
}

// ended notes the outcome of a file or stream, unless another has the output.
func (o *output) ended(what string, err error, telling *reporter) {
	if o != nil && o.claim(what) == nil {
		o.done, o.err, o.reporter = true, err, telling
	}
}

// judge adds to the store's judgement of a file.
func (o *output) judge(g *origin, f *flute.File, err error) error {
	switch {
	case o == nil || err != nil:
		return err
	case o.done && o.taken == f.Location:
		return o.err
	case g.link.Total() > 1 && g.in.accept == nil:
		return fmt.Errorf("the sender has %d files, and a pipe or device takes only one (the listing of --archive or --delete counts as a file)", g.link.Total())
	case f.XXH64 == nil && f.SHA256 == nil && f.MD5 == nil && !f.Unhashed():
		return errNoDigest
	case f.Encryption == "":
		err = o.Fits(f.ContentLength)
	}
	if err != nil {
		return err
	}
	return o.claim(f.Location)
}

// refused ends the output with a file that is not taken in, and may say more of why.
func (o *output) refused(location string, err error) error {
	if o == nil || o.copying {
		return err
	}
	if errors.Is(err, store.ErrNoSpace) {
		err = fmt.Errorf("%w, in %s; a file is verified whole before it is written, so send it with --stream, or name a larger folder in TMPDIR", err, os.TempDir())
	}
	o.ended(location, err, nil)
	return err
}

// copyOut writes a verified file, and only then has it delivered.
func (o *output) copyOut(obj *object, out store.Outcome) {
	in := obj.in
	if o.copying || o.done {
		obj.refuse(errTaken)
		return
	}
	o.copying = true
	o.reporter = &reporter{intake: in, progress: stream.Progress{Stream: obj.File.Location}, onFailure: func(string) {}}
	if len(obj.origins) > 0 {
		o.reporter.link = obj.origins[0].link
	}
	in.loop.Go(func() {
		f, err := in.store.OpenFile(obj.Path)
		if err == nil {
			defer f.Close()
			err = o.Copy(in.streams.ctx, f, out.Size)
		}
		in.loop.Enter()
		defer in.loop.Leave()
		if err == nil {
			o.ended(obj.File.Location, nil, nil)
			obj.deliver(out)
			return
		}
		status, err := statusOf(err)
		o.ended(obj.File.Location, err, nil)
		obj.conclude(obj.result(status, err), nil)
	})
}

// tick keeps the sender waiting for as long as a copy makes progress.
func (o *output) tick() {
	if o == nil || !o.copying || o.done {
		return
	}
	if r := o.reporter; r.intake.loop.Since(r.sentAt) >= stream.ReportEvery && o.Written() > r.progress.Written {
		if r.wrote(o.Written()); r.link != nil {
			r.send()
		}
	}
}

// over reports whether Run has nothing more to do.
func (o *output) over() bool { return o != nil && o.done && (o.reporter == nil || o.reporter.settled) }

// verdict is nil only if all of one file or stream was written. why is what else is known.
func (o *output) verdict(why error) error {
	switch {
	case o == nil:
		return why
	case o.done:
		return o.err
	}
	return cmp.Or(why, errors.New("no whole file or stream arrived"))
}
