package receiver

import (
	"time"

	"example.com/flutecast/internal/stream"
	"example.com/flutecast/receiver/internal/backchannel"
)

// So many times is an outcome told to a sender that does not answer.
const doneTries, failureTries = 20, 2

// reporter tells a sender how much has been written, one request at a time.
type reporter struct {
	intake    *intake
	link      *backchannel.Link
	progress  stream.Progress
	onFailure func(why string) // the sender has given up

	asking  bool
	sentAt  time.Time
	tries   int  // left for the outcome, once there is one
	settled bool // the outcome has been told, or cannot be
}

func (r *reporter) wrote(bytes int64) {
	if bytes > r.progress.Written {
		r.progress.Written, r.intake.progressAt = bytes, r.intake.loop.Now()
	}
}

// finish tells the outcome. Only the first counts.
func (r *reporter) finish(status Status, err error) {
	if r.final() {
		return
	}
	if r.progress.Done, r.tries = err == nil, doneTries; err != nil {
		r.progress.Failure, r.tries = reason(status, err), failureTries
	}
	r.send()
}

func (r *reporter) final() bool { return r.progress.Done || r.progress.Failure != "" }

func (r *reporter) send() {
	if r.asking || r.settled {
		return
	}
	sent, final := r.progress, r.final()
	r.sentAt = r.intake.loop.Now()
	r.asking = r.link.Progress(sent, func(reply stream.Reply, err error) {
		if r.asking = false; final {
			r.tries--
			r.settled = err == nil || r.tries == 0
			if r.settled && sent.Done && err != nil {
				r.intake.log.Warn("the stream arrived, but the sender could not be told", "error", err)
			}
			return
		}
		if reply.Failure != "" {
			r.onFailure(reply.Failure)
		}
		if r.final() || r.progress.Pieces != sent.Pieces {
			r.send()
		}
	})
	r.settled = final && !r.asking
}
