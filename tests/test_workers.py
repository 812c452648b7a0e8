from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from simsync_torch.workers import single_threaded_blas


def test_blas_gets_its_threads_back_when_the_first_caller_leaves_first():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = threads(), single_threaded_blas(), single_threaded_blas()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        other.submit(second.__exit__, None, None, None).result()
    assert threads() == before
