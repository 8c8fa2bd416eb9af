// Times Ceres on a BAL file, with dense Schur on 2 threads. Prints: cost, steps, seconds.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <cstdio>
#include <fstream>
#include <vector>

struct Observation {
  int camera, point;
  double pixel[2];

  template <typename T>
  bool operator()(const T* view, const T* position, T* error) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(view, position, seen);
    const T depth = -(seen[2] + view[5]);
    const T flat[2] = {(seen[0] + view[3]) / depth, (seen[1] + view[4]) / depth};
    const T radius = flat[0] * flat[0] + flat[1] * flat[1];
    const T zoom = view[6] * (1.0 + radius * (view[7] + radius * view[8]));
    for (int k = 0; k < 2; k++) error[k] = zoom * flat[k] - pixel[k];
    return true;
  }
};

int main(int, char** argv) {
  std::ifstream file(argv[1]);
  int cameras, points, count;
  file >> cameras >> points >> count;
  std::vector<Observation> observations(count);
  for (auto& o : observations) file >> o.camera >> o.point >> o.pixel[0] >> o.pixel[1];
  std::vector<double> values(9 * cameras + 3 * points);
  for (double& value : values) file >> value;

  ceres::Problem problem;
  for (const auto& o : observations)
    problem.AddResidualBlock(
        new ceres::AutoDiffCostFunction<Observation, 2, 9, 3>(new Observation(o)), nullptr,
        &values[9 * o.camera], &values[9 * cameras + 3 * o.point]);
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::DENSE_SCHUR;
  options.num_threads = 2;
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  std::printf("%.9g %zu %.6f\n", summary.final_cost, summary.iterations.size() - 1,
              summary.total_time_in_seconds);
}
