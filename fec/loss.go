package fec

import (
	"math"
	"sort"
)

// RepairFor returns the fewest repair symbols with which a block of k source
// symbols fails with at most the given probability, when each symbol is lost
// independently with probability loss. For Reed-Solomon k may also be the
// number of symbols that a receiver still needs.
//
// The result may be more than the scheme has ESIs for. It is 0 for No-Code:
// see CopiesFor. A loss above 99% counts as 99%.
func RepairFor(id EncodingID, k int, loss, failure float64) int {
	loss, failure = clampOdds(loss, failure)
	if id == NoCode || k <= 0 || anyLost(k, loss) <= failure {
		return 0
	}
	enough := func(repair int) bool { return suffices(id, k, repair, loss, failure) }
	high := 1
	for !enough(high) {
		high *= 2
	}
	return sort.Search(high, enough)
}

// CopiesFor returns how many times each of some packets must be sent for the
// probability that any never arrives to be at most failure. It is at least 1.
func CopiesFor(packets int, loss, failure float64) int {
	loss, failure = clampOdds(loss, failure)
	copies := 1
	for packets > 0 && anyLost(packets, math.Pow(loss, float64(copies))) > failure {
		copies++
	}
	return copies
}

// clampOdds keeps the searches finite, also for NaN.
func clampOdds(loss, failure float64) (float64, float64) {
	const leastFailure = 1e-30
	if !(loss > 0) {
		loss = 0
	}
	if !(failure > leastFailure) {
		failure = leastFailure
	}
	return min(loss, 0.99), failure
}

func anyLost(n int, loss float64) float64 {
	return -math.Expm1(float64(n) * math.Log1p(-loss))
}

// suffices reports whether a block fails with at most that probability, because
// too few symbols arrive or because those that do are not independent.
func suffices(id EncodingID, k, repair int, loss, failure float64) bool {
	n := k + repair
	sum := binomialTail(n, repair, loss)
	for spare := 0; spare <= repair && sum <= failure; spare++ {
		dependent := rankFailure(id, spare, float64(k)*loss)
		// The remaining terms add up to less than dependent.
		if sum+dependent <= failure {
			break
		}
		sum += dependent * binomial(n, repair-spare, loss)
	}
	return sum <= failure
}

// rankFailure bounds the probability that k+spare symbols do not determine a
// block that has lost about so many source symbols.
func rankFailure(id EncodingID, spare int, lost float64) float64 {
	switch id {
	case Raptor:
		// The RFC gives no bound. This lies above the curves that benchmarks/fec
		// measures, which fall later when thousands of symbols are lost.
		return min(1, (1+lost/500)*math.Pow(0.6, float64(spare)))
	case RaptorQ:
		return math.Pow(0.01, float64(spare+1)) // RFC 6330 §5.8
	default:
		return 0
	}
}

const negligible = 1e-12

// binomial returns the probability of exactly x losses among n symbols.
func binomial(n, x int, p float64) float64 {
	logChoose := logFactorial(n) - logFactorial(x) - logFactorial(n-x)
	return math.Exp(logChoose + float64(x)*math.Log(p) + float64(n-x)*math.Log1p(-p))
}

func logFactorial(n int) float64 {
	v, _ := math.Lgamma(float64(n + 1))
	return v
}

// binomialTail returns the probability of more than x losses among n symbols,
// for 0 <= x < n.
func binomialTail(n, x int, p float64) float64 {
	// Sum away from the mean, so that the first term is the largest.
	if float64(x+1) < float64(n)*p {
		return 1 - sumTerms(n, n-x, 1-p)
	}
	return sumTerms(n, x+1, p)
}

func sumTerms(n, from int, p float64) float64 {
	sum, term := 0.0, binomial(n, from, p)
	for x := from; x <= n && term > sum*negligible; x++ {
		sum += term
		term *= float64(n-x) / float64(x+1) * p / (1 - p)
	}
	return sum
}
